format: jb-book
root: book/index
parts:
  - caption: The paper
    chapters:
      - file: book/introduction
      - file: book/method
      - file: book/dephasing
      - file: book/jaynes-cummings
      - file: book/born
      - file: book/rabi
      - file: book/identifiability
      - file: book/missing-direction
      - file: book/conclusions
      - file: book/replication
  - caption: Beyond the paper
    chapters:
      - file: book/learner
      - file: book/bath
      - file: book/comparison
      - file: book/uncertainty
      - file: book/pulses
  - caption: Your own data
    chapters:
      - file: book/your-data
      - file: book/faults
      - file: book/chip
      - file: book/formats
  - caption: Appendices
    chapters:
      - file: book/numerics
      - file: book/validation
      - file: book/well-posedness
  - caption: Reference
    chapters:
      - file: book/performance
      - file: book/api
      - file: book/inside
      - file: book/bibliography
