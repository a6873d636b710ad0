"""Newton's methods: active set, interior and pivots for an affine F, Josephy's otherwise."""
