"""Where and how kernels run: devices, memory, padded layouts, compiling and its cache."""
