from ifdg_gpu.cli import main

main()
