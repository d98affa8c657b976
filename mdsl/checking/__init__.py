"""The final check, which every answer passes before it is shown. It uses no method."""
