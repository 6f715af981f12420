"""From orders to customers, for a block that holds all rows of its customers.

pandas calls this directly, and Spark on each bucket of customers. It is sent to Spark's executors by value, and they
need not have clvspark. So whatever it uses may import only NumPy, PyArrow and the standard library.
"""
