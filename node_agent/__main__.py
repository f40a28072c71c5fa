"""`python -m node_agent` is `vsn-agent`."""

from node_agent.cli import main

if __name__ == "__main__":
    main()
