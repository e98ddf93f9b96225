from_states=None
