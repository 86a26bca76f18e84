/** Something that an operator would want in a log. Later versions may add types. */
export interface PeerEvent {
  type: string
  /** A sentence for people. */
  message: string
}
