import { messageOf, type RemedyWords } from '@stowage/datastore-core/internal'

const MOVES = { migrate: 'migrate', convert: 'convert', copyTo: 'convert --copy-to', backup: 'backup' }

const FLAGS: Record<string, string> = {
  blocks: '--blocks',
  cidVersion: '--cid-version',
  expiresAt: '--expires',
  inlineLimit: '--inline-limit',
  maxExpansion: '--max-expansion',
  maxLinks: '--max-file-links',
  timeout: '--timeout',
}

/** Without --tag, the command would change MFS instead of the tag's tree. */
const onTree = (command: string, isTagged: boolean): string =>
  `"stowage files ${command}${isTagged ? ' --tag NAME' : ''}"`

/** The libraries name their calls and options as the way out. Here those are commands and flags, where there are any. */
export const REMEDY_WORDS: RemedyWords = {
  init: 'Check the path, or run stowage init to make one.',
  useExistingRepo: 'Use it as it is, or choose another path.',
  openReadOnly: '',
  openShared: '',
  openForWriting: '',
  giveStore: 'Only that application can open it.',
  raiseQuota: 'Unpin something and run stowage gc.',
  lowerFreeSpace: '',
  confirmPins:
    'To go on with this datastore, pin again whatever is to stay, and then run stowage pin confirm.',
  listPinsOfBlock: 'stowage pin ls CID gives the pins that keep that block, if any.',
  unpinHelia: "stowage pin rm --helia CID removes Helia's pin.",
  tagPartially: 'Put all of its blocks first, or use stowage tag set --partial.',
  forceDelete: ', or delete it with --even-if-pinned.',
  skipPinCheck: 'A delete with --even-if-pinned does not ask.',
  verify: 'stowage verify lists all damage.',
  setAside: ', or set it aside with stowage verify --set-aside.',
  salvage: ', or run stowage salvage, which can bring back deleted and older values.',
  scrub: 'Move them to their shards, or out of the store.',
  migrate: 'Run stowage migrate to convert it in place, with its pins, MFS root and keys.',
  finishMove: ({ call }) => `Nothing is lost: run stowage ${MOVES[call]} again to finish.`,
  finishSwitch:
    'Nothing is lost. When no backup is running and you may write to that folder, run this again to finish the switch.',
  repeatMove: 'Mend that, then run it again.',
  acceptLoss: 'To go on with the blocks that are there, pass --accept-loss.',
  convertRepo: 'To change it, stop Kubo and run stowage convert, which moves it to flatfs and LevelDB.',
  copyRepo: 'Use stowage convert --copy-to to make a new repo.',
  moveToFlatfs: 'To move them there, add --blocks flatfs.',
  giveHeliaBlocks: "Give that of Helia's blockstore-fs as --helia-blocks.",
  addFormat: '',
  exportPartial: 'To export what is there, pass --partial.',
  raiseBlockLimit: 'If it is a CAR at all, pass --allow-big-block.',
  raiseFetchLimit: 'If you want them all, raise --max-bytes.',
  raiseExpansionLimit: 'If you trust it, raise --max-expansion.',
  shrinkNodes: 'Use the balanced layout, and leave out --max-file-links.',
  overwriteEntry: '',
  makeParents: 'Make it first, or pass --parents.',
  removeDirectory: 'Pass -r to remove it with all that it holds.',
  createFile: 'Pass -e to make it.',
  removeUnreadable: ({ isTagged }) =>
    `Put that block again, or remove the entry with ${onTree('rm --force', isTagged)}.`,
  setTreeRoot: ({ isTagged }) => `Go back to an earlier or an empty root with ${onTree('chroot', isTagged)}.`,
  overwriteFile: ', or pass --force.',
  correctOption: ({ option, complaint }) => (FLAGS[option] ?? option) + complaint,
}

export const commandMessage = (error: unknown): string => messageOf(error, REMEDY_WORDS)
