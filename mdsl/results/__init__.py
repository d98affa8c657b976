"""Solution and Policy as a user holds them. They stand above the analyses and display that they call."""
