"""Global claims in two parts: every trajectory enters a box, and the flow method proves that box."""
