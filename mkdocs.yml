site_name: maed-unfold
site_description: Deep-unfolded, jammer-resistant receivers for massive MU-MIMO
copyright: Apache-2.0. The ray-traced channels and their map are © OpenStreetMap contributors, ODbL.
strict: true
watch: [README.md, CONTRIBUTING.md, maed_unfold]
exclude_docs: |
  /hooks/
not_in_nav: |
  /results/

nav:
  - Home: index.md
  - Tutorials:
      - A figure of the paper: tutorials/paper.md
      - A receiver of your own: tutorials/own_receiver.md
      - G-MAED in a Sionna 5G link: tutorials/sionna.md
      - Decoding a capture: tutorials/capture.md
  - Guide:
      - The Python interface: python.md
      - Simulating:
          - link.md
          - channels.md
          - grid_link.md
      - training.md
      - unfolding.md
      - evaluation.md
      - experiments.md
      - nr.md
      - Recorded signals:
          - Recordings: recordings.md
          - captures.md
          - files.md
      - Your own parts: extending.md
  - Receivers:
      - method.md
      - theory.md
      - w_maed.md
      - g_maed.md
  - Results:
      - Overview: results/README.md
      - 5G uplink: results/nr.md
      - Random uplinks: results/envelope.md
      - The paper: results/paper.md
      - W-MAED: results/w_maed.md
      - depth.md
      - performance.md
  - Reference:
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

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the site loads nothing from other hosts
  features: [navigation.tabs, navigation.sections, navigation.footer, content.code.copy]
  icon: { logo: material/access-point }
extra_css: [assets/site.css]

markdown_extensions:
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }

hooks:
  - docs/hooks/top_pages.py
  - docs/hooks/notebooks.py
  - docs/hooks/reference.py
  - docs/hooks/mathematics.py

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
