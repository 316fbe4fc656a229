from qaoi.cli import main

main(prog_name="qaoi")
