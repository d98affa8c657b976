"""The forms of policy. Each implements `Decides`."""
