/** `npm run image` */
import { CHECKOUT } from '../tools/command.js';
import { mustHave } from '../tools/guard.js';
import { buildImage, IMAGE } from './image.js';

mustHave('Building the image without a container engine (try `docker build .`)', 'root', 'apt-get');
await buildImage(`${CHECKOUT}/dist/image.tar`);
console.log(`dist/image.tar holds ${IMAGE.repository}:${IMAGE.tag}.`);
