"""The online sparse GP over a support set."""
