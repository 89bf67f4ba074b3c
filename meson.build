project(
  'tiltcore',
  'c', 'cython',
  version: '0.1.0',
  license: 'BSD-3-Clause',
  meson_version: '>=1.3',
  default_options: ['buildtype=release', 'c_std=gnu11'],
)

py = import('python').find_installation(pure: false)

subdir('src/tiltcore/_kernels')

install_subdir(
  'src/tiltcore',
  install_dir: py.get_install_dir(),
  exclude_directories: ['_kernels', '__pycache__'],
  install_tag: 'python-runtime',
)
