"""The experiments of Albi, Herty and Pareschi (arXiv 1807.08547), through the public interface."""
