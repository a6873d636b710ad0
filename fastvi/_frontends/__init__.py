"""Problems in the forms that users know. Each states a ``Problem`` for the one solver."""
