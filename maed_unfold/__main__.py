from maed_unfold.cli.main import main

if __name__ == "__main__":
    main()
