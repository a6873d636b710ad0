"""How functions are compiled, cached and given threads. No mathematics is here.

To write a kernel, read ``launch``. To compile the methods of a class, read ``states``.

``launch``       ``@kernel``: a ``prange`` loop, in a serial form and a parallel one
``threads``      whether a launch may use threads
``compilation``  ``@jit``: a serial loop, compiled on first use
``exact``        ``@patient``: a function that is interpreted until its code is in the cache
``signatures``   the types that a function is compiled for, read from its annotations
``entries``      the type of an argument that is either a number or a vector
``linking``      calls from one compiled function to another
``cache``        compiled code on disk
``fingerprints`` which source that code came from
``states``       ``@jitable`` and ``@entry``: methods that run interpreted or compiled
``classes``      what numba knows of a state's attributes and methods
``layouts``      where each attribute goes in a state's mirror
``mirrors``      the copying of attributes into mirrors and back
"""
