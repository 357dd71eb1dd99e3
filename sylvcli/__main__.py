from sylvcli.cli import main

main()
