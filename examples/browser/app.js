const find = (selector) => document.querySelector(selector)
const element = (tag, properties) => Object.assign(document.createElement(tag), properties)

let repo

/** Runs a change, then shows the repo as it is. */
async function change(work) {
  find('[role=alert]').textContent = ''
  try {
    await work()
    await show()
  } catch (error) {
    find('[role=alert]').textContent = error.message
  }
}

async function show() {
  const rows = []
  for await (const { cid, name } of repo.pins.ls({ type: 'recursive' })) {
    const button = element('button', { textContent: 'Remove', onclick: () => remove(cid) })
    const row = element('li')
    row.append(`${name} `, button, element('code', { textContent: cid }))
    rows.push(row)
  }
  const { numObjects, repoSize } = await repo.stat({ human: true })
  find('ul').replaceChildren(...rows)
  find('[role=status]').textContent = `Blocks: ${numObjects}. Size: ${repoSize}.`
}

const remove = (cid) => change(() => repo.pins.rm(cid, { free: true }))

const add = (files) =>
  change(async () => {
    try {
      for (const file of files) await Stowage.unixfs(repo).add(file, { pin: { name: file.name } })
    } catch (error) {
      // An add that fails, as past the site's quota, leaves blocks that nothing keeps.
      for await (const _ of repo.gc());
      await show()
      throw error
    }
  })

change(async () => {
  if (!('Stowage' in globalThis)) throw new Error('The library is not built. Run npm run setup, and reload.')
  repo = new Stowage.Repo('example')
  if (!(await repo.exists())) await repo.init()
  await repo.open()

  const input = find('input')
  input.disabled = false
  input.onchange = () => {
    add([...input.files])
    input.value = ''
  }
  document.ondragover = (event) => event.preventDefault()
  document.ondrop = (event) => {
    event.preventDefault()
    add([...event.dataTransfer.files])
  }
})
