"""Reading a call: from the caller's functions and options to a static program."""
