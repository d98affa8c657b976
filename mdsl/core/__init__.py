"""The core language: what the compiler makes of a model, and what evaluation runs."""
