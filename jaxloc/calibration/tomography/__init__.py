"""Local-earthquake tomography: Vp and Vp/Vs at nodes, with hypocentres and station terms."""
