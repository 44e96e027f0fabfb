# Table I of Fascista et al.: the scene of its bound figures, with 16 antennas a stripe. The room, the
# stripe positions and the dense multipath's decay and onset are inferred: see docs/model.md.
carrier_hz: 3.5e+9
subcarriers: {count: 20, spacing_hz: 500.0e+3}
array: {antennas: 16, spacing_wavelengths: 0.47619047619047616, wavefront: azimuth}
stripes:
  - {position: [0.0, 1.0, 2.75], azimuth_deg: -90}
  - {position: [1.5, 0.0, 2.75], azimuth_deg: 0}
  - {position: [5.0, 3.5, 2.75], azimuth_deg: 90}
  - {position: [3.75, 5.0, 2.75], azimuth_deg: 180}
walls:
  - {point: [0, 0, 0], normal: [1, 0, 0], permittivity: 6, conductivity: 0.01}
  - {point: [0, 0, 0], normal: [0, 1, 0], permittivity: 6, conductivity: 0.01}
  - {point: [5, 0, 0], normal: [-1, 0, 0], permittivity: 6, conductivity: 0.01}
  - {point: [0, 5, 0], normal: [0, -1, 0], permittivity: 6, conductivity: 0.01}
region: {x: [0, 5], y: [0, 5], z: [0, 3]}
ue_height_m: 1.0
dense_multipath: {dnr_db: 0, decay_m: 5, onset_m: 0}
