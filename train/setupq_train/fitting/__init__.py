"""From a plant's log of orders and operations to a problem, and to a table of orders that can be replayed."""
