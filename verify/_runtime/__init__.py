"""What a call may use: time, memory and cores."""
