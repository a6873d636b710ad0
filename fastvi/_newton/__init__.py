"""Newton's methods: active set, interior and smoothing for an affine F, Josephy's otherwise."""
