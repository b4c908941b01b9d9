"""Builds u, the features on which all actions share weights.

Each entry of u is the product of a column of the context's vector x and a column of the action's
vector z. `Trainer` assigns and releases products as `FeatureIndex` opens and closes columns.
"""

cimport cython

import numpy as np

from mlmdp_fast.common.arrays import checked_array, total_bytes


@cython.final
cdef class Interactions:
    """The list of products: u[i] = x[left[i]] * z[right[i]].

    Both x and z begin with a 1, so u also holds each of their columns alone. x[j] is at
    `of_context[j]` and z[k] is at `of_action[k]`; these are -1 for columns that are not in use.
    There is always room for those. The other products are the cross terms, of which there are at
    most MAX_CROSS_TERMS.
    """

    def __cinit__(self):
        self.left = np.full(MAX_PRODUCTS, UNUSED, np.int32)
        self.right = np.zeros(MAX_PRODUCTS, np.int32)
        self.of_context = np.full(MAX_COLUMNS, -1, np.int32)
        self.of_action = np.full(MAX_ACTION_COLUMNS, -1, np.int32)
        self.assign(0, 0, 0)

    cdef Py_ssize_t find_free(self) noexcept:
        cdef Py_ssize_t product
        for product in range(MAX_PRODUCTS):
            if self.left[product] == UNUSED:
                return product
        return 0

    cdef void assign(self, Py_ssize_t product, Py_ssize_t j, Py_ssize_t k) noexcept:
        self.left[product], self.right[product] = <int32_t>j, <int32_t>k
        self.n_cross_terms += j != 0 and k != 0
        if not k:
            self.of_context[j] = <int32_t>product
        if not j:
            self.of_action[k] = <int32_t>product

    cdef list release(self, Py_ssize_t column, bint of_action):
        """Free every product that uses a column of x, or of z if `of_action`, and list them."""
        cdef Py_ssize_t product
        cdef list freed = []
        for product in range(MAX_PRODUCTS):
            if (self.right[product] if of_action else self.left[product]) == column:
                self.n_cross_terms -= self.left[product] != 0 and self.right[product] != 0
                self.left[product], self.right[product] = UNUSED, 0
                freed.append(product)
        if of_action:
            self.of_action[column] = -1
        else:
            self.of_context[column] = -1
        return freed

    cdef void expand(self, const double *x, const double *z, Py_ssize_t n,
                     double *out) noexcept nogil:
        """Write the first n entries of u."""
        cdef Py_ssize_t i
        cdef const int32_t *left = &self.left[0]
        cdef const int32_t *right = &self.right[0]
        for i in range(n):
            out[i] = x[left[i]] * z[right[i]]

    def nbytes(self):
        return total_bytes(self.left, self.right, self.of_context, self.of_action)

    def export(self, saved):
        used = np.flatnonzero(np.asarray(self.left) != UNUSED)[1:]
        saved["products"] = used
        saved["products.left"] = np.asarray(self.left)[used]
        saved["products.right"] = np.asarray(self.right)[used]

    def restore(self, saved, n, n_context_columns, n_action_columns):
        used = checked_array(saved, "products", (None,), n, 1)
        lefts = checked_array(saved, "products.left", used.shape, n_context_columns)
        rights = checked_array(saved, "products.right", used.shape, n_action_columns)
        for product, j, k in zip(used, lefts, rights):
            self.assign(product, j, k)
