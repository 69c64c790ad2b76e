"""The one description of controllers and plants that everything after tracing reads."""
