"""Events, the order book and the rules that prove it. No I/O and no clock. Internal to booktape."""
