"""One-off work that a user asks for, on stored state or on files of their own. None writes to the state."""
