# The frequency of subcarrier index 0. Units are metres and hertz unless a name says otherwise.
carrier_hz: 3500000000.0

# Column k lies at carrier + (first_index + k) * spacing. In place of count and first_index,
# indices: [...] lists each column's index, in any order.
subcarriers: {count: 20, spacing_hz: 500000.0}

# Every stripe's line array. Give spacing_m or spacing_wavelengths. wavefront: spherical for real
# arrays, planar, or azimuth (the paper's). phase_reference: centre or first.
array: {antennas: 8, spacing_wavelengths: 0.47619047619047616, wavefront: azimuth, phase_reference: centre}

# In the data's order. Antenna numbers rise along (cos azimuth, sin azimuth, 0).
stripes:
  - {position: [0.0, 1.0, 2.75], azimuth_deg: -90.0}
  - {position: [1.5, 0.0, 2.75], azimuth_deg: 0.0}
  - {position: [5.0, 3.5, 2.75], azimuth_deg: 90.0}
  - {position: [3.75, 5.0, 2.75], azimuth_deg: 180.0}

# Optional. Infinite planes, floor and ceiling included. conductivity is in S/m.
walls:
  - {point: [0.0, 0.0, 0.0], normal: [1.0, 0.0, 0.0], permittivity: 6.0, permeability: 1.0, conductivity: 0.01}
  - {point: [0.0, 0.0, 0.0], normal: [0.0, 1.0, 0.0], permittivity: 6.0, permeability: 1.0, conductivity: 0.01}
  - {point: [5.0, 0.0, 0.0], normal: [-1.0, 0.0, 0.0], permittivity: 6.0, permeability: 1.0, conductivity: 0.01}
  - {point: [0.0, 5.0, 0.0], normal: [0.0, -1.0, 0.0], permittivity: 6.0, permeability: 1.0, conductivity: 0.01}

# Where UEs and scatterers may be: [low, high] on each axis.
region: {x: [0.0, 5.0], y: [0.0, 5.0], z: [0.0, 3.0]}

# Optional: the UE's known height. Without it the height is estimated.
ue_height_m: 1.0

# Optional. Without it the disturbance is white.
dense_multipath: {dnr_db: 0.0, decay_m: 5.0, onset_m: 0.0}
