"""The choice among the builds of the vector routines."""

cdef extern from "vector/routines.h" nogil:
    """
    #define TC_QUOTED(name) #name " "
    #define TC_OPERATION_NAMES TC_OPERATIONS(TC_QUOTED) "DOT"
    """
    const char *TC_OPERATION_NAMES
    const tc_routines *tc_supported(int index)
    int tc_has_openmp()

PADDING = TC_PADDING
OPERATIONS = {name: code for code, name in enumerate(TC_OPERATION_NAMES.decode("ascii").lower().split())}
DIVERGENCES = {"kl": TC_KL, "el": TC_EL, "euclidean": TC_EUCLIDEAN, "power": TC_CRESSIE}
OPENMP = bool(tc_has_openmp())

cdef const tc_routines *chosen = tc_supported(0)


cdef const tc_routines *routines() noexcept nogil:
    return chosen


def supported():
    names = []
    while tc_supported(len(names)) != NULL:
        names.append(tc_supported(len(names)).name.decode("ascii"))
    return names


def active():
    return chosen.name.decode("ascii")


def select(name):
    global chosen
    chosen = tc_supported(supported().index(name))
