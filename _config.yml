title: Learning memory kernels
author: the memkern developers
copyright: "2026"
only_build_toc_files: true
exclude_patterns: [".*", "**/.*", build, dist, src, tests]

execute:
  execute_notebooks: force
  timeout: 600
  run_in_temp: true # so a chapter can lean on no file beside it, and leaves none behind
  stderr_output: error

parse:
  myst_enable_extensions: [amsmath, colon_fence, deflist, dollarmath, linkify, substitution]

bibtex_bibfiles: [book/references.bib]

repository:
  url: "" # tools/live_notebooks.py takes it from the environment of GitHub Actions

html:
  extra_footer: >-
    An independent replication of Adriazola and Roszak,
    <a href="https://arxiv.org/abs/2601.09075">arXiv:2601.09075</a>. It is not the authors' work.

sphinx:
  recursive_update: true
  extra_extensions:
    - sphinx.ext.autodoc
    - sphinx.ext.autosummary
    - sphinx.ext.napoleon
    - sphinx_proof
    - sphinx-mathjax-offline
  local_extensions:
    live_book: tools
  config:
    language: en
    html_static_path: [book/_static]
    html_css_files: [book.css]
    html_theme_options:
      navbar_persistent: [] # a second search button would disable the sidebar's toggle on phones
    myst_heading_anchors: 3
    myst_linkify_fuzzy_links: false # or a file name such as fit.py becomes a link
    nb_code_prompt_show: Show the code
    nb_code_prompt_hide: Hide the code
    nb_execution_raise_on_error: true
    nb_execution_show_tb: true
    nb_render_markdown_format: myst
    bibtex_default_style: plain
    live_book_inputs: [src/memkern, benchmarks, requirements.txt]
    live_book_slowest: [book/comparison, book/learner]
    autodoc_member_order: bysource
    autodoc_typehints: none
    autosummary_generate: false
    napoleon_google_docstring: false
    napoleon_use_ivar: true
    napoleon_use_param: false
    napoleon_use_rtype: false
    default_role: literal
    # Types in docstrings are prose, such as "(N, d, d) array", and not references.
    nitpick_ignore_regex: [["py:class", "(?!memkern\\.).*"], ["py:obj", "(?!memkern\\.).*"]]
