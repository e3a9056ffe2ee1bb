"""Live alerts: `monitor` has the class, and the other modules each hold a part of its state."""
