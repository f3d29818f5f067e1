/** Tunes the addon as the Dockerfile does, so that the image and the benchmarks have what users get. */
import { findProfdata, LLVM_MAJOR } from '../../scripts/rust-toolchain.js';
import { debianPackages } from './debian.js';
import { canRun, has } from './guard.js';

if (!findProfdata() && has('root')) await debianPackages(`llvm-${LLVM_MAJOR}`);
if (findProfdata() || canRun('The tuned addon', `llvm-profdata-${LLVM_MAJOR}`)) {
  await import('../../scripts/tune.js');
}
