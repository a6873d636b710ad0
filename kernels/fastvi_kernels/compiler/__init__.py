"""How functions are compiled, cached and given threads. No mathematics is here."""
