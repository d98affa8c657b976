"""The IR to a checked policy: the protocol, `auto`, the check, and a folder for each method."""
