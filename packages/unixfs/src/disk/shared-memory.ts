import { type SharedBuffers, sharedBuffers } from '@stowage/disk/internal'

export type BufferLender = Pick<SharedBuffers, 'lend' | 'takeBack'>

/** Buffers that the disk's threads write without a copy. */
export const sharedMemory: BufferLender | undefined = sharedBuffers
