"""The searches for a certificate, one folder for each method. Nothing here is trusted."""
