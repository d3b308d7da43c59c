site_name: maed-unfold
site_description: Deep-unfolded, jammer-resistant receivers for massive MU-MIMO
copyright: Apache-2.0. The ray-traced channels and their map are © OpenStreetMap contributors, ODbL.
docs_dir: build/docs # docs/build.py fills it

nav:
  - Home: index.md
  - Tutorials:
      - A figure of the paper: tutorials/paper.md
      - A receiver of your own: tutorials/own_receiver.md
      - Its worst jammer: tutorials/attack.md
      - G-MAED in a Sionna 5G link: tutorials/sionna.md
      - Decoding a capture: tutorials/capture.md
  - How-tos:
      - Train a receiver: training.md
      - Write a step or a loss: unfolding.md
      - Plug in your own parts: extending.md
      - Measure error rates: evaluation.md
      - Run experiments: experiments.md
      - Attack and harden: attacks.md
      - Receive 5G slots: nr.md
      - Decode a recording: recordings.md
      - Decode a station's dump: cells.md
  - Methods:
      - method.md
      - theory.md
      - w_maed.md
      - g_maed.md
      - Finding frames: captures.md
  - Results:
      - Overview: results/README.md
      - 5G uplink: results/nr.md
      - Random uplinks: results/envelope.md
      - Figures of others: results/conformance.md
      - Worst jammers: results/worst_case.md
      - The paper: results/paper.md
      - W-MAED: results/w_maed.md
      - depth.md
      - performance.md
  - Reference:
      - Calling a receiver: python.md
      - link.md
      - channels.md
      - grid_link.md
      - files.md
      - grants.md
      - Public names:
          - reference/receivers.md
          - reference/nr.md
          - reference/training.md
          - reference/evaluation.md
          - reference/recordings.md
          - reference/link.md
          - reference/channels.md
          - reference/phy.md
          - reference/errors.md
  - Contributing: CONTRIBUTING.md

theme:
  font: false # the site loads nothing from other hosts
  features: [navigation.tabs, navigation.sections, navigation.footer, content.code.copy]
  icon: { logo: material/access-point }
extra_css: [assets/site.css]
extra_javascript: [assets/mathjax/tex-svg-full.js]

markdown_extensions:
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            show_symbol_type_heading: true
            signature_crossrefs: true
