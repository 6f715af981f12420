"""Where release 0.1 kept `get_session`."""
