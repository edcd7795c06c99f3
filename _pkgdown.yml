template:
  bootstrap: 5
  bslib:
    primary: "#1f6f8b"

reference:
  - title: Fit a reference
    contents: [vptsne, print.vptsne, plot.vptsne]
  - title: Map a sample
    desc: Correct and label a sample from another day, lab or chemistry, and find what is new in it.
    contents: [map_sample, print.vptsne_mapping, plot.vptsne_mapping, autoplot.vptsne, mapping_report]
  - title: Compare the samples of a study
    contents: [compare_samples, pseudobulk]
  - title: Place and score single cells
    desc: For cells from the reference's own run.
    contents: [predict.vptsne, score_cells]
  - title: Seurat
    contents: [RunVPTSNE, MapVPTSNE, ProjectVPTSNE, vptsne_model]
  - title: SingleCellExperiment
    contents: [calculateVPTSNE, mapVPTSNE, projectVPTSNE]
  - title: Cytometry files
    contents: [read_fcs, write_fcs]
  - title: Understand a map
    contents: [embedding_quality, feature_axes, plot.vptsne_axes, simulate.vptsne]
  - title: Ordinary t-SNE
    contents: [tsne_layout]
  - title: Settings
    contents: [preprocess_spec, vae_spec, network_spec, training_spec, paper_preset, vptsne_devices]
  - title: The package and its data
    contents: [vptsne-package, pancreas]
  - title: Superseded
    desc: It keeps working, but `map_sample()` is the way to label cells.
    contents: [transfer_labels]

articles:
  - title: Examples
    navbar: Examples
    contents: [vptsne, seurat, bioconductor, cytometry, study]
  - title: Using vptsne
    navbar: Using vptsne
    contents:
      - manual/results
      - manual/choosing
      - manual/inputs
      - manual/cohorts
      - manual/fcs
      - manual/large-data
      - manual/gpu
  - title: Method and evidence
    navbar: Method and evidence
    contents: [manual/method, manual/mapping, manual/benchmarks, manual/papers]
  - title: Working on vptsne
    navbar: Working on vptsne
    contents: [manual/architecture, manual/model-format, manual/development]
