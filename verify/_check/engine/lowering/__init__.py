"""Ordinary Python that turns a loop into a program for the kernels, and gives them their memory."""
