"""What plans and releases share as jobs: their state, their queue, and waiting for them."""
