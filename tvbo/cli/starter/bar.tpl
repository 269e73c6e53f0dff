** A round bar in tension. Each name in braces becomes an input's value.
DIAMETER {diameter:.6f}
LOAD {load:.6e}
