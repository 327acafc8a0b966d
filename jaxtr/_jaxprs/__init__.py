"""All that jaxtr knows of JAX's primitives. One that it does not know costs only speed."""
