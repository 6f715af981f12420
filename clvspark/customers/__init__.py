"""From transactions to one row a customer. Days are counted from 1970-01-01 throughout."""
