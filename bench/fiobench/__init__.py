"""The benchmark of the real binary, driven by fio."""
