"""The compiled kernels of fastvi: arrays and scalars in, the caller's buffers out.

The kernels of the five methods are at the top. Each is a plain ``prange`` loop, which ``@kernel``
compiles twice: serial for small work, and with ``parallel=True`` for large.

``projections``  onto boxes, the orthant, balls, simplices and second-order cones
``proximal``     the proximal maps of the 1-norm, the 2-norm and the nuclear norm
``lqp``          the root and the correction of the logarithmic-quadratic proximal method
``norms``        inner products and distances in a diagonal G-norm
``metrics``      the set-up of that G
``predictions``  the predicted variables and multipliers
``corrections``  the directions of descent, and the steps along them
``anderson``     Anderson acceleration
``vectors``      sums of vectors, and products with diagonal matrices
``scalars``      the types of the arguments, and the helpers that loops share

``linalg/``      matrix products, orderings, factorisations and eigenvalues
``measures/``    residuals and the stopping test
``newton/``      the active-set and interior methods, and derivatives
``traffic/``     shortest paths, routes and flows on road networks
``compiler/``    how all of these are compiled, cached and given threads

An argument of type ``Entries`` is a vector, or one number for all its entries, and ``at`` reads
either. A sum is taken over shards that depend on its length alone, so no result depends on the
number of threads.

Kernels check no bounds. This package is private to fastvi and may change in any release.
"""
