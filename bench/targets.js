/** `ours` handles at least `times` as many items a second as `theirs`. */
export const faster = (ours, times, theirs) => ({ ours, theirs, measure: 'rate', atLeast: times })
/** `ours` takes at most `times` as long as `theirs`. */
export const within = (ours, times, theirs) => ({ ours, theirs, measure: 'time', atMost: times })
export const responsive = (ours) => ({ ours, measure: 'delay', atMost: 20 })
export const lean = (ours) => ({ ours, measure: 'memory', atMost: 200 })
