carrier_hz: 3500000000.0
subcarriers: {count: 20, spacing_hz: 500000.0}
array: {antennas: 8, spacing_wavelengths: 0.47619047619047616, wavefront: azimuth,
  phase_reference: centre}
stripes:
- position: [0.0, 1.0, 2.75]
  azimuth_deg: -90.0
- position: [1.5, 0.0, 2.75]
  azimuth_deg: 0.0
- position: [5.0, 3.5, 2.75]
  azimuth_deg: 90.0
- position: [3.75, 5.0, 2.75]
  azimuth_deg: 180.0
walls:
- point: [0.0, 0.0, 0.0]
  normal: [1.0, 0.0, 0.0]
  permittivity: 6.0
  permeability: 1.0
  conductivity: 0.01
- point: [0.0, 0.0, 0.0]
  normal: [0.0, 1.0, 0.0]
  permittivity: 6.0
  permeability: 1.0
  conductivity: 0.01
- point: [5.0, 0.0, 0.0]
  normal: [-1.0, 0.0, 0.0]
  permittivity: 6.0
  permeability: 1.0
  conductivity: 0.01
- point: [0.0, 5.0, 0.0]
  normal: [0.0, -1.0, 0.0]
  permittivity: 6.0
  permeability: 1.0
  conductivity: 0.01
- ends:
  - [1.0, 4.5]
  - [2.0, 4.5]
  permittivity: 6.0
  permeability: 1.0
  conductivity: 0.01
  predictability: 0.8
region:
  x: [0.0, 5.0]
  y: [0.0, 5.0]
  z: [0.0, 3.0]
ue_height_m: 1.0
dense_multipath: {dnr_db: 0.0, decay_m: 5.0, onset_m: 0.0}
sync: frequency
tolerance: {stripe_position_m: 0.0, stripe_azimuth_deg: 0.0, stripe_phase_rad: 0.0,
  stripe_delay_s: 0.0, ue_height_m: 0.0, stripe_phase_drift_rad: 0.01, surface_m: 0.002}
reflections: predicted
