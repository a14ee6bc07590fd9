"""Pure, jittable kernels. They know families only through the protocol."""
