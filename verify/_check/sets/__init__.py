"""Sets of states, of which a tube can end in any that is a `TerminalSet`."""
