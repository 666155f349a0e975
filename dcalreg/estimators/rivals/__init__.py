"""The paper's rival methods, one file each."""
