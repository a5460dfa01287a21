from rtesi.cli import main

main()
