# An 8 x 6 x 3 m concrete room with floor and ceiling, six stripes at two heights, and 92 MHz of a
# 5G mid-band carrier. The UE's height is estimated.
carrier_hz: 3.75e+9
subcarriers: {count: 64, spacing_hz: 1.44e+6, first_index: -32}
array: {antennas: 8, spacing_wavelengths: 0.5, wavefront: spherical}
stripes:
  - {position: [0.02, 2.0, 2.6], azimuth_deg: -90}
  - {position: [2.2, 0.02, 1.6], azimuth_deg: 0}
  - {position: [6.0, 0.02, 2.6], azimuth_deg: 0}
  - {position: [7.98, 3.8, 1.6], azimuth_deg: 90}
  - {position: [5.4, 5.98, 2.6], azimuth_deg: 180}
  - {position: [1.8, 5.98, 1.6], azimuth_deg: 180}
walls:
  - {point: [0, 0, 0], normal: [1, 0, 0], permittivity: 5.24, conductivity: 0.13}
  - {point: [0, 0, 0], normal: [0, 1, 0], permittivity: 5.24, conductivity: 0.13}
  - {point: [8, 0, 0], normal: [-1, 0, 0], permittivity: 5.24, conductivity: 0.13}
  - {point: [0, 6, 0], normal: [0, -1, 0], permittivity: 5.24, conductivity: 0.13}
  - {point: [0, 0, 0], normal: [0, 0, 1], permittivity: 5.24, conductivity: 0.13}
  - {point: [0, 0, 3], normal: [0, 0, -1], permittivity: 5.24, conductivity: 0.13}
region: {x: [0, 8], y: [0, 6], z: [0, 3]}
dense_multipath: {dnr_db: 0, decay_m: 6, onset_m: 1}
