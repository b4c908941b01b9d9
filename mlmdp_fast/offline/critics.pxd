cdef extern from *:
    """
    #define MLMDP_GAP_FACTOR 0.65
    """
    # Of the critics' advantage learning. A saved policy's estimates rest on it.
    const double GAP_FACTOR "MLMDP_GAP_FACTOR"
