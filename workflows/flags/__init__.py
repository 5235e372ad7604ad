"""How a flag is declared and read, and the flags that analyses share."""
